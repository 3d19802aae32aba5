from gateway.dealer.cli import main

main(prog_name="rtrs-dealer")
