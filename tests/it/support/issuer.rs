//! A small OpenID Connect issuer that a test can steer. It signs without the library that the proxy verifies with.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RSA_PKCS1_SHA256,
    RsaKeyPair,
};
use base64::prelude::*;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::*;

pub const AUDIENCE: &str = "wme-proxy";

/// A private key and its id.
pub struct Signer {
    pub id: String,
    pair: Pair,
}

enum Pair {
    Rsa(RsaKeyPair),
    Curve(EcdsaKeyPair),
    Edwards(Ed25519KeyPair),
}

/// It stops when dropped.
pub struct Issuer {
    pub url: String,
    /// It is published at first.
    pub signer: Signer,
    state: Arc<Mutex<State>>,
    _server: JoinSet<()>,
}

#[derive(Default)]
pub struct State {
    pub document: Value,
    pub keys: Value,
    /// In place of every answer.
    pub status: Option<u16>,
    pub hangs: bool,
    /// The path and the `Authorization` of each request.
    pub seen: Vec<(String, Option<String>)>,
}

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

impl Signer {
    pub fn new(id: &str, algorithm: &str) -> Self {
        let pair = match algorithm {
            "RS256" => Pair::Rsa(RsaKeyPair::generate(KeySize::Rsa2048).unwrap()),
            "ES256" => {
                Pair::Curve(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
            }
            _ => Pair::Edwards(Ed25519KeyPair::generate().unwrap()),
        };
        Self { id: id.to_owned(), pair }
    }

    pub fn jwk(&self) -> Value {
        let mut jwk = match &self.pair {
            Pair::Rsa(pair) => {
                let n = pair.public_key().modulus().big_endian_without_leading_zero().to_vec();
                json!({"kty": "RSA", "n": encode(n), "e": "AQAB"})
            }
            Pair::Curve(pair) => {
                let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
                json!({"kty": "EC", "crv": "P-256", "x": encode(x), "y": encode(y)})
            }
            Pair::Edwards(pair) => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": encode(pair.public_key())})
            }
        };
        jwk["kid"] = self.id.clone().into();
        jwk
    }

    pub fn sign(&self, claims: &Value) -> String {
        let algorithm = match self.pair {
            Pair::Rsa(_) => "RS256",
            Pair::Curve(_) => "ES256",
            Pair::Edwards(_) => "EdDSA",
        };
        self.sign_under(&json!({"alg": algorithm, "kid": self.id}), claims)
    }

    pub fn sign_under(&self, header: &Value, claims: &Value) -> String {
        let message = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        let random = SystemRandom::new();
        let signature = match &self.pair {
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, message.as_bytes(), &mut signature).unwrap();
                encode(signature)
            }
            Pair::Curve(pair) => encode(pair.sign(&random, message.as_bytes()).unwrap()),
            Pair::Edwards(pair) => encode(pair.sign(message.as_bytes())),
        };
        format!("{message}.{signature}")
    }
}

impl Issuer {
    pub async fn new() -> Self {
        Self::serve("http://127.0.0.1", None).await
    }

    /// `base` is its URL without the port.
    pub async fn serve(base: &str, pki: Option<&Pki>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("{base}:{}/realm", listener.local_addr().unwrap().port());
        let signer = Signer::new("first", "ES256");
        let state = Arc::new(Mutex::new(State {
            document: json!({"issuer": url, "jwks_uri": format!("{url}/keys")}),
            keys: json!({"keys": [signer.jwk()]}),
            ..State::default()
        }));
        let mut server = JoinSet::new();
        server.spawn(accept(listener, pki.map(|pki| pki.server().into()), state.clone()));
        Self { url, signer, state, _server: server }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn publish(&self, signers: &[&Signer]) {
        self.state().keys = json!({"keys": signers.iter().map(|it| it.jwk()).collect::<Vec<_>>()});
    }

    pub fn key_fetches(&self) -> usize {
        self.state().seen.iter().filter(|(path, _)| path.ends_with("/keys")).count()
    }

    /// Good for an hour from the rig's time.
    pub fn claims(&self, rig: &Rig, subject: &str) -> Value {
        let now = rig.clock.now().0 / 1000;
        json!({"iss": self.url, "sub": subject, "aud": [AUDIENCE], "nbf": now, "exp": now + 3600})
    }

    pub fn token(&self, rig: &Rig, subject: &str) -> String {
        self.signer.sign(&self.claims(rig, subject))
    }
}

impl Rig {
    /// Defines the issuer `idp`, and the client `pod` as its subject `pod`.
    pub fn trusting(self, url: &str) -> Self {
        self.set("issuers.idp.url", url)
            .set("issuers.idp.audience", AUDIENCE)
            .set("clients.pod.issuer", "idp")
            .set("clients.pod.subject", "pod")
    }
}

async fn accept(
    listener: TcpListener,
    tls: Option<tokio_rustls::TlsAcceptor>,
    state: Arc<Mutex<State>>,
) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        let state = state.clone();
        let service = service_fn(move |request| answer(state.clone(), request));
        let tls = tls.clone();
        connections.spawn(async move {
            let server = http1::Builder::new();
            match tls {
                Some(tls) => {
                    let socket = tls.accept(socket).await.ok()?;
                    server.serve_connection(TokioIo::new(socket), service).await.ok()
                }
                None => server.serve_connection(TokioIo::new(socket), service).await.ok(),
            }
        });
    }
}

async fn answer(
    state: Arc<Mutex<State>>,
    request: Request<Incoming>,
) -> Result<Response<String>, Infallible> {
    let path = request.uri().path();
    let authorization =
        request.headers().get("authorization").map(|it| it.to_str().unwrap().to_owned());
    state.lock().unwrap().seen.push((path.to_owned(), authorization));
    while state.lock().unwrap().hangs {
        pause(10).await;
    }
    let state = state.lock().unwrap();
    let (status, body) = match path {
        "/realm/.well-known/openid-configuration" => (200, state.document.to_string()),
        "/realm/keys" => (200, state.keys.to_string()),
        _ => (404, String::new()),
    };
    Ok(Response::builder().status(state.status.unwrap_or(status)).body(body).unwrap())
}
