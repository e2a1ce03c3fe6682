"""All that touches Faust: the table, the channel, the routes and its private names."""
