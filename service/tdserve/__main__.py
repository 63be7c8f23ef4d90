from tdserve.cli.main import main

main()
