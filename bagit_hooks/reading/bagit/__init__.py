"""The rules of BagIt (RFC 8493): tag files, manifests, and what makes a bag valid."""
