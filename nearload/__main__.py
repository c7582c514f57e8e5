from nearload.cli import main

main()
