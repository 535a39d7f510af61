"""Makes, lists and removes scheduled calls. Firing them is left to hosts that run TypeScript."""
