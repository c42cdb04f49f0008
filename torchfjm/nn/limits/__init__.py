"""The limits of forecasts, over draws of the parameters and over the scores."""
