"""The Distribution protocol and its univariate and discrete kinds. Subpackages hold the rest."""
