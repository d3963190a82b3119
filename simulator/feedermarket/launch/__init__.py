"""Starting the broker and the services on this machine, and keeping them alive."""
