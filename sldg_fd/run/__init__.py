"""The one engine that deals out samples, steps them in batches, saves them and adds them up."""
