from femkllm.cli.main import main

main()
