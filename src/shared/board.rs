//! Work that one replica does for all, under a lease. The others post reports of what they need, and
//! the holder posts a bulletin of how it stands.

use std::time::Duration;

use crate::base::health::{Operation, Result};
use crate::redis::RedisKeyspace;
use crate::redis::keyspace::millis;
use crate::redis::lease::{self, NOW};

const KEYS: [&str; 3] = [":lease", ":reports", ":bulletin"];
/// How long a holder that has died keeps the others waiting, and how long a report counts.
const LEASE: Duration = Duration::from_secs(4);
/// Long enough for a successor to read the last one.
const BULLETIN_LIFE: Duration = Duration::from_secs(15);

/// ARGV: the member, its report, its bulletin, whether it wants the lease, and the two lives.
const EXCHANGE: &str = "
if ARGV[2] == '' then
  redis.call('HDEL', KEYS[2], ARGV[1])
else
  redis.call('HSET', KEYS[2], ARGV[1], string.format('%015.0f', now) .. ARGV[2])
  redis.call('PEXPIRE', KEYS[2], ARGV[5])
end
local holder = redis.call('GET', KEYS[1]) or (ARGV[4] == '1' and ARGV[1])
if holder == ARGV[1] and ARGV[3] ~= '' then
  redis.call('HSET', KEYS[3], 'by', holder, 'value', ARGV[3])
  redis.call('PEXPIRE', KEYS[3], ARGV[6])
end
if holder == ARGV[1] and ARGV[4] ~= '1' then
  redis.call('DEL', KEYS[1])
  holder = false
end
local bulletin = redis.call('HMGET', KEYS[3], 'by', 'value')
local is_live = holder and bulletin[1] == holder and 1 or 0
if holder ~= ARGV[1] then return {holder and 'follower' or 'vacant', bulletin[2] or '', is_live, {}} end
redis.call('SET', KEYS[1], holder, 'PX', ARGV[5])
local posted, reports = redis.call('HGETALL', KEYS[2]), {}
for i = 1, #posted, 2 do
  if now - (tonumber(string.sub(posted[i + 1], 1, 15)) or 0) > tonumber(ARGV[5]) then
    redis.call('HDEL', KEYS[2], posted[i])
  elseif posted[i] ~= holder then
    table.insert(reports, string.sub(posted[i + 1], 16))
  end
end
return {'holder', is_live == 0 and bulletin[2] or '', 0, reports}";

/// One member's access to a board.
pub struct Board {
    shared: RedisKeyspace,
    name: String,
    member: String,
}

/// What a member has to say. An empty text says nothing.
pub struct Post {
    pub report: Vec<u8>,
    /// The bulletin is posted only if the member holds the lease.
    pub bulletin: Vec<u8>,
    /// Whether to take or keep the lease, rather than give it up.
    pub wants_lease: bool,
}

/// Where a member stands, with what it needs to know there.
pub enum Role {
    /// The holder gets the others' reports, and at first its predecessor's last bulletin.
    Holder {
        reports: Vec<Vec<u8>>,
        inherited: Vec<u8>,
    },
    /// The bulletin is empty until the holder has posted one.
    Follower {
        bulletin: Vec<u8>,
    },
    Vacant {
        last_bulletin: Vec<u8>,
    },
}

impl Board {
    pub fn new(redis: &RedisKeyspace, name: String) -> Self {
        Self { shared: redis.clone(), name, member: lease::new_holder() }
    }

    pub async fn exchange(&self, post: Post) -> Result<Role> {
        let mut command = self.shared.script(&format!("{NOW} {EXCHANGE}"), &self.name, &KEYS);
        command.arg(&self.member).arg(post.report).arg(post.bulletin).arg(post.wants_lease);
        command.arg(millis(LEASE)).arg(millis(BULLETIN_LIFE));
        let (role, bulletin, is_live, reports): (String, Vec<u8>, bool, Vec<Vec<u8>>) =
            self.shared.run(Operation::Publish, &command).await?;
        Ok(match role.as_str() {
            "holder" => Role::Holder { reports, inherited: bulletin },
            "follower" => Role::Follower { bulletin: if is_live { bulletin } else { Vec::new() } },
            _ => Role::Vacant { last_bulletin: bulletin },
        })
    }
}
