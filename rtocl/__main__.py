from rtocl.cli import main

main()
