"""The words of `--help`."""

DESCRIPTION = """\
Particle filtering and smoothing: from a data file to a decomposition, a forecast and a verdict.

examples:
  smcframe demo
  smcframe run sales.xlsx --column revenue
  smcframe run data.csv --column flow --model trend --set noise=cauchy --out results
  smcframe run results/job.toml"""

EPILOG = """\
`smcframe COMMAND --help` gives a command's flags, with more examples.

exit status:
  0    done
  1    the data, the model or a file could not be used
  2    a mistake in the flags or the job file
  75   stopped with a checkpoint: run it again to carry on"""

COMMANDS = {
    "demo": ("demo", "", "find the drop in the Nile's flow, and plot it", "  smcframe demo"),
    "run": (
        "run",
        "DATA ",
        "filter, smooth and forecast a series, and say whether to trust the result",
        """\
  smcframe run sales.xlsx --column revenue
  smcframe run data.csv --column flow --model trend --set noise=cauchy --particles 100000 --seed 1 --json
  smcframe run roads.csv --column deaths --covariate law --set errors=poisson
  smcframe run data.csv --column y --model my_model.py:MyModel --set phi=0.9
  smcframe run data.csv --column y --checkpoint nightly --out results --overwrite
  mpiexec -n 4 smcframe run job.toml""",
    ),
    "forecast": (
        "run",
        "DATA ",
        "as run, and print the forecast",
        """\
  smcframe forecast sales.xlsx --column revenue --steps 24 --levels 80,95
  smcframe forecast results --steps 36
  smcframe forecast roads.csv --column deaths --covariate law --future plans.csv""",
    ),
    "fit": (
        "run",
        "DATA ",
        "estimate a model's parameters, and then run it at the estimates",
        """\
  smcframe fit data.csv --column flow --model trend
  smcframe fit returns.csv --model stochastic-volatility --free phi=0:1 --free sigma=0: --by if2
  smcframe fit returns.csv --model stochastic-volatility --prior 'phi=Uniform(0,1)' --draws 2000
  smcframe fit job.toml""",
    ),
    "backtest": (
        "backtest",
        "DATA ",
        "score forecasts from earlier origins, beside the seasonal naive forecast",
        """\
  smcframe backtest sales.xlsx --column revenue --horizon 6
  smcframe backtest demand.csv --holidays US --horizon 14 --origins 60 --refit 30
  smcframe backtest data.csv --column flow --model trend --levels 50,90 --json""",
    ),
    "show": (
        "show",
        "PATH ",
        "describe a saved result, or a job that is still running",
        "  smcframe show results\n  smcframe show runs/checkpoint --json",
    ),
    "list": (
        "listing",
        "[KIND|NAME] ",
        "list the models and the other parts, with their options",
        "  smcframe list\n  smcframe list smoothers\n  smcframe list seasonal",
    ),
}
"""Each command's module, argument, summary and examples."""
