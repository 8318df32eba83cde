//! Both ends of a transfer in one program, with progress and the report.
//!
//!     vpec init --dir demo
//!     cargo run --example files -- demo README.md inbox

use std::error::Error;
use std::path::PathBuf;

use vpec::{Incoming, Receiver, Sender};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [setup, source, inbox] = &arguments[..] else {
        return Err("give the folder of `vpec init`, what to send, and where to put it".into());
    };

    let (receiver, inbox) = (Receiver::bind(setup.join("receiver.toml")).await?, inbox.clone());
    let receiving = tokio::spawn(async move {
        loop {
            if let Incoming::Files(files) = receiver.accept().await? {
                return files.save_in(inbox, |_| ()).await;
            }
        }
    });

    let sender = Sender::connect(setup.join("sender.toml")).await?;
    let report = sender.send_files([source], |now| println!("{} bytes read", now.bytes)).await?;
    println!("{} whole, {} bytes erased", report.files, report.erased_bytes);
    for path in report.paths.liars.iter() {
        println!("path {} lied", path + 1);
    }
    receiving.await??;
    Ok(())
}
