"""What a fit assumes where its data says nothing."""
