//! The link of one pairing, on which each side sends its steps in order.

use std::sync::Arc;
use std::time::Duration;

use skep_host::channel::Channel;
use skep_host::world::Link;
use skep_proto::device::{Step, Stop, ask, step};
use tokio::sync::mpsc;

use super::greet::request;
use super::{Core, DeviceError};

/// All the steps that one side can make.
const STEPS: usize = 5;
const PATIENCE: Duration = Duration::from_secs(5);

/// Dropping it tells the other side why, and closes the link.
pub(super) struct Talk {
    pub core: Arc<Core>,
    pub channel: Arc<Channel>,
    steps: mpsc::Receiver<step::Body>,
    /// `None` once the link is to stay.
    pub farewell: Option<Stop>,
}

impl Talk {
    /// Also returns where the other side's steps are to be put.
    pub fn new(core: &Arc<Core>, link: Link, dialled_here: bool) -> (Talk, mpsc::Sender<step::Body>) {
        let (sender, steps) = mpsc::channel(STEPS);
        (
            Talk {
                core: core.clone(),
                channel: Channel::new(link, dialled_here, PATIENCE),
                steps,
                farewell: Some(Stop::Refused),
            },
            sender,
        )
    }

    pub async fn send(&mut self, step: step::Body) -> Result<(), DeviceError> {
        let Err(error) = send(&self.channel, step).await else { return Ok(()) };
        // The other side may have said why it hung up.
        while let Ok(step) = self.steps.try_recv() {
            unless_stop(step)?;
        }
        Err(error)
    }

    /// The caller sets the deadline. Cancelling loses nothing.
    pub async fn receive(&mut self) -> Result<step::Body, DeviceError> {
        tokio::select! {
            biased;
            Some(step) = self.steps.recv() => unless_stop(step),
            () = self.channel.link.closed() => Err(DeviceError::Lost),
        }
    }

    pub fn stop(mut self, why: Stop) {
        self.farewell.replace(why);
    }

    /// Notes a failure as the reason to give.
    pub fn noting<T>(&mut self, result: Result<T, DeviceError>) -> Result<T, DeviceError> {
        result.inspect_err(|error| self.farewell = self.farewell.and(Some(error.as_stop())))
    }
}

impl Drop for Talk {
    fn drop(&mut self) {
        let (Some(stop), channel) = (self.farewell, self.channel.clone()) else { return };
        self.core.host.spawn(async move {
            let _ = send(&channel, step::Body::Stop(stop.into())).await;
            channel.link.close();
        });
    }
}

async fn send(channel: &Channel, step: step::Body) -> Result<(), DeviceError> {
    Ok(channel.tell(request(ask::Body::Step(Step { body: Some(step) })), PATIENCE).await?)
}

fn unless_stop(step: step::Body) -> Result<step::Body, DeviceError> {
    match step {
        step::Body::Stop(stop) => Err(Stop::try_from(stop).unwrap_or_default().into()),
        step => Ok(step),
    }
}
