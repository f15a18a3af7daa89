"""Present a result as a text summary, plots, an HTML page or an ArviZ export."""
