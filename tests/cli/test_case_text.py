import pytest

from femkllm.cli.case_text import read_case


@pytest.mark.parametrize("layout", ['[mesh]\nfile = "%s"', 'mesh.file = "%s"', 'mesh = {file = "%s"}'])
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r"\\server\share\new.msh", "//server/share/new.msh"),
        (r"\\\\server\\share\\new.msh", "//server/share/new.msh"),
        ("//server/share/new.msh", "//server/share/new.msh"),
        (r"\\top\\new.msh", "/top/new.msh"),
        (r"\top\new.msh", "/top/new.msh"),
        (r"C:\users\new.msh", "C:/users/new.msh"),
        (r"C:\\u2024\\caf\u00e9.msh", "C:/u2024/café.msh"),
    ],
)
def test_windows_paths_keep_their_meaning(tmp_path, layout, written, meant):
    (tmp_path / "case.toml").write_text(layout % written)
    assert read_case(tmp_path / "case.toml") == {"mesh": {"file": meant}}
