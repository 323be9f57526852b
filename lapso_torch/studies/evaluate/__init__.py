"""The realized cost of saved forecasters and of forecasts made elsewhere."""
