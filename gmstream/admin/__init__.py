"""Reading and changing a stream's state from outside its workers, through Kafka alone."""
