"""Models as data: settings, weights and a card in one folder."""
