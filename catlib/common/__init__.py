"""What the engines share besides the model: policies, the mean field loop and the plot."""
