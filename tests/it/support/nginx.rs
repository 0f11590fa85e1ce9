//! An nginx with no setting but where to listen and forward.

use std::process::Command;

use super::*;

/// Killed when dropped.
pub struct Nginx {
    _process: Process,
    endpoint: Endpoint,
}

impl Nginx {
    /// It takes the proxies in turn.
    pub async fn before(rig: &Rig, proxies: &[&Endpoint]) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path temp;"))
            .concat();
        let member =
            |proxy: &&Endpoint| format!("server {};", proxy.service.replace("http://", ""));
        let members: String = proxies.iter().map(member).collect();
        let server = format!("listen {address}; location / {{ proxy_pass http://proxies; }}");
        let http = format!(
            "access_log off; {folders} upstream proxies {{ {members} }} server {{ {server} }}"
        );
        let process = "daemon off; master_process off; pid nginx.pid; error_log stderr crit;";
        rig.write("nginx.conf", format!("{process} events {{}} http {{ {http} }}"));
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(rig.dir.path());
        let endpoint = Endpoint { service: format!("http://{address}"), admin: String::new() };
        let nginx = Self { _process: rig.background(command), endpoint };
        until("nginx", async || tokio::net::TcpStream::connect(&address).await.is_ok()).await;
        nginx
    }
}

impl Deref for Nginx {
    type Target = Endpoint;
    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}
