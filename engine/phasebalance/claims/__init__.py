"""What a claim is, and how it decides and counts members. It knows no particular theorem."""
