//! Both ends of a stream in one program: the receiver sends back what it gets, in capitals.
//!
//!     vpec init --dir demo
//!     cargo run --example stream -- demo

use std::error::Error;
use std::path::PathBuf;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vpec::{Incoming, Receiver, Sender};

type Outcome = Result<(), Box<dyn Error>>;

#[tokio::main]
async fn main() -> Outcome {
    let setup = PathBuf::from(std::env::args_os().nth(1).ok_or("give the folder of `vpec init`")?);
    let receiver = Receiver::bind(setup.join("receiver.toml")).await?;
    let sender = Sender::connect(setup.join("sender.toml")).await?;
    tokio::try_join!(answer(receiver), ask(sender))?;
    Ok(())
}

async fn answer(receiver: Receiver) -> Outcome {
    let Incoming::Stream(incoming) = receiver.accept().await? else {
        return Err("expected a stream".into());
    };
    println!("{} asks for {}", incoming.sender(), incoming.target());
    let (mut stream, mut text) = (incoming.accept(), String::new());
    stream.read_to_string(&mut text).await?;
    stream.write_all(text.to_uppercase().as_bytes()).await?;
    stream.shutdown().await?;
    drop(stream);
    receiver.close().await;
    Ok(())
}

async fn ask(sender: Sender) -> Outcome {
    let (mut stream, mut reply) = (sender.open("capitals").await?, String::new());
    stream.write_all(b"over three paths").await?;
    stream.shutdown().await?;
    stream.read_to_string(&mut reply).await?;
    println!("{reply}, of which {} lied", stream.paths().liars.len());
    drop(stream);
    sender.close().await;
    Ok(())
}
