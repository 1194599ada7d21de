"""Bargaining over the caches' contents as well as the policy (the paper's CCRCache)."""
