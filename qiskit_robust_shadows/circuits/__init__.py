"""What is sent to a device: compiled circuits, measurement templates, twirls and learning."""
