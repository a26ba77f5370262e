//! The link of one pairing, on which each side sends its steps in order.

use std::sync::Arc;
use std::time::Duration;

use skep_host::channel::Channel;
use skep_host::world::Link;
use skep_proto::device::{Step, Stop, ask, step};
use tokio::sync::mpsc;

use super::handshake::request;
use super::{DeviceError, DeviceManager};

/// All the steps that one side can make.
const STEPS: usize = 5;
const STEP_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping it tells the other side why, and closes the link.
pub(super) struct StepChannel {
    pub manager: Arc<DeviceManager>,
    pub channel: Arc<Channel>,
    inbox: mpsc::Receiver<step::Body>,
    /// `None` once the link is to stay.
    pub stop_reason: Option<Stop>,
}

impl StepChannel {
    /// Also returns where the other side's steps are to be put.
    pub fn new(
        manager: &Arc<DeviceManager>,
        link: Link,
        dialled_here: bool,
    ) -> (StepChannel, mpsc::Sender<step::Body>) {
        let (sender, inbox) = mpsc::channel(STEPS);
        let channel = Channel::new(link, dialled_here, STEP_TIMEOUT);
        (StepChannel { manager: manager.clone(), channel, inbox, stop_reason: Some(Stop::Refused) }, sender)
    }

    pub async fn send(&mut self, step: step::Body) -> Result<(), DeviceError> {
        let Err(error) = send(&self.channel, step).await else { return Ok(()) };
        // The other side may have said why it hung up.
        while let Ok(step) = self.inbox.try_recv() {
            unless_stop(step)?;
        }
        Err(error)
    }

    /// The caller sets the deadline. Cancelling loses nothing.
    pub async fn receive(&mut self) -> Result<step::Body, DeviceError> {
        tokio::select! {
            biased;
            Some(step) = self.inbox.recv() => unless_stop(step),
            () = self.channel.link.closed() => Err(DeviceError::Lost),
        }
    }

    pub fn stop(mut self, why: Stop) {
        self.stop_reason.replace(why);
    }

    /// Notes a failure as the reason to give.
    pub fn note_failure<T>(&mut self, result: Result<T, DeviceError>) -> Result<T, DeviceError> {
        result.inspect_err(|error| self.stop_reason = self.stop_reason.and(Some(error.as_stop())))
    }
}

impl Drop for StepChannel {
    fn drop(&mut self) {
        let Some(stop) = self.stop_reason else { return };
        let channel = self.channel.clone();
        self.manager.host.spawn(async move {
            let _ = send(&channel, step::Body::Stop(stop.into())).await;
            channel.link.close();
        });
    }
}

async fn send(channel: &Channel, step: step::Body) -> Result<(), DeviceError> {
    Ok(channel.tell(request(ask::Body::Step(Step { body: Some(step) })), STEP_TIMEOUT).await?)
}

fn unless_stop(step: step::Body) -> Result<step::Body, DeviceError> {
    match step {
        step::Body::Stop(stop) => Err(Stop::try_from(stop).unwrap_or_default().into()),
        step => Ok(step),
    }
}
