from pnp_ops.cli import main

main()
