from feedermarket.cli import main

main()
