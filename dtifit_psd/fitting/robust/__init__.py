"""Find the samples that disagree with the rest, and weigh them down."""
