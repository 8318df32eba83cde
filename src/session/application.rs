use serde::Serialize;
use serde::de::DeserializeOwned;

/// A user of a session, which defines the notes and the receipt that the session's messages carry for it.
pub(crate) trait Application: 'static {
    /// What the end that receives a flow tells the sender while blocks flow. Notes arrive once, in order.
    type Note: Serialize + DeserializeOwned + Send;
    /// The receiving end's last word, which ends the session.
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
