"""What every part needs: errors, the file layer, the home, settings, text and the network."""
