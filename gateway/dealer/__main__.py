from gateway.cli.dealer import main

main(prog_name="rtrs-dealer")
