from polylin.cli import main

main()
