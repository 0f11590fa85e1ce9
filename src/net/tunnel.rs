//! Asks a forward proxy for a tunnel.

use bytes::Bytes;
use http::{Request, header};
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use super::Wire;
use super::{ForwardProxy, SendError, root_cause};
use crate::base::Origin;

/// Turns a connection to `proxy` into one to `origin`.
pub async fn open(
    wire: Box<dyn Wire>,
    proxy: &ForwardProxy,
    origin: &Origin,
) -> Result<impl Wire + use<>, SendError> {
    let target = origin.host_and_port();
    let mut request = Request::connect(&target).header(header::HOST, &target);
    if let Some(authorization) = &proxy.authorization {
        request = request.header(header::PROXY_AUTHORIZATION, authorization);
    }
    let request = request.body(Empty::<Bytes>::new()).map_err(|error| broken(&error))?;
    let (mut sender, connection) = http1::Builder::new()
        .title_case_headers(true)
        .handshake(TokioIo::new(wire))
        .await
        .map_err(|error| broken(&error))?;
    let ask = async {
        let response = sender.send_request(request).await.map_err(|error| broken(&error))?;
        if !response.status().is_success() {
            return Err(proxy.refusal(response.status().as_u16(), origin));
        }
        hyper::upgrade::on(response).await.map_err(|error| broken(&error))
    };
    let drive = async { connection.with_upgrades().await.map_err(|error| broken(&error)) };
    let (tunnel, ()) = tokio::try_join!(ask, drive)?;
    Ok(TokioIo::new(tunnel))
}

fn broken(error: &(dyn std::error::Error + 'static)) -> SendError {
    SendError::Connect(format!("no HTTP answer to CONNECT ({})", root_cause(error)))
}
