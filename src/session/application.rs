use serde::Serialize;
use serde::de::DeserializeOwned;

/// What uses a session. It says what the session's own messages carry for it.
pub(crate) trait Application: 'static {
    /// What the end that receives a flow tells the other meanwhile. Notes arrive once, in order.
    type Note: Serialize + DeserializeOwned + Send;
    /// That end's last word, which ends the session.
    type Receipt: Serialize + DeserializeOwned + Clone + Default + PartialEq + Send;

    const CARRIAGE: Carriage;
}

/// How a session carries blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Carriage {
    /// One flow, from the end that dialled. Blocks are delivered in order, credit is counted in
    /// blocks, and every path is waited for.
    Sequence,
    /// A flow each way. Blocks are delivered as they are decoded, credit is counted in bytes, queues
    /// are kept short, and a block that is certain without the slowest paths does not wait for them.
    Messages,
}
