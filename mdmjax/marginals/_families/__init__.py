"""The families that users construct."""
