"""The accuracy, time and memory of `Forecaster`, beside statsforecast."""
