"""The Distribution protocol and its univariate and discrete kinds; the laws are in subpackages."""
