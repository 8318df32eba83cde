//! Storage on N nodes of which T may lie: the code, the node and its client.
