//! Every tenant, in memory, so that neither a request nor a stranger's guess at a name reads the journal.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, RwLock};

use super::{Rota, Tenant};
use crate::{
    event::Timestamp,
    journal::{Error, Expect, Journal, Result, TENANTS},
    provider::{Credentials, Provider},
    route::{Route, Routes},
};

/// A node that has not heard from the journal for this long asks before it trusts its copy.
const TRUSTED_FOR: Duration = Duration::from_millis(900);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);
const READ_AT_ONCE: usize = 2000;
const UNFIT: &str = "the tenant's settings do not fit the route's provider; set them again";

/// By route, and then by name.
type Known = BTreeMap<Arc<str>, BTreeMap<Arc<str>, Arc<Tenant>>>;

pub struct Tenants {
    journal: Arc<Journal>,
    known: RwLock<Known>,
    /// The last change that `known` has; `None` if it must be read afresh. It is held from reading
    /// the journal to changing `known`, so an older read never overwrites a newer one.
    last_change: tokio::sync::Mutex<Option<u64>>,
    /// `known` has every change that was made before this.
    current_at: Mutex<Option<Instant>>,
    pub rota: Rota,
}

fn key_of(route: &str, name: &str) -> String {
    format!("{TENANTS}{route}/{name}")
}

fn set(known: &mut Known, key: &str, tenant: Option<Tenant>) {
    let Some((route, name)) = key
        .strip_prefix(TENANTS)
        .and_then(|rest| rest.split_once('/'))
    else {
        return;
    };
    let of_route = known.entry(route.into()).or_default();
    match tenant {
        Some(tenant) => of_route.insert(name.into(), Arc::new(tenant)),
        None => of_route.remove(name),
    };
}

impl Tenants {
    pub fn new(journal: Arc<Journal>) -> Arc<Self> {
        Arc::new(Self {
            journal,
            known: RwLock::default(),
            last_change: Default::default(),
            current_at: Mutex::default(),
            rota: Rota::default(),
        })
    }

    /// Reads the tenants, and has turns go on from the front of each backlog.
    pub async fn prepare(&self, routes: &Routes) -> Result<()> {
        let with_tenants = routes.values().filter(|route| route.has_tenants);
        if with_tenants.clone().next().is_none() {
            return Ok(());
        }
        for upstream in BTreeSet::from_iter(with_tenants.flat_map(|route| route.upstreams.iter())) {
            self.rota
                .note_served(upstream, self.journal.first_turn(upstream).await?);
        }
        self.catch_up().await
    }

    /// The provider for a request to this tenant of a route that has tenants. That of an unknown or
    /// disabled one verifies nothing.
    pub async fn provider(&self, route: &Route, name: Option<&str>) -> Result<Arc<Provider>> {
        self.be_current().await?;
        let Some(tenant) = name.and_then(|name| self.get(&route.name, name)) else {
            return Ok(route.provider.clone());
        };
        let unfit = |_| {
            let barred = Credentials {
                barred: Some(UNFIT),
                ..Credentials::default()
            };
            Provider::new(route.provider.scheme.clone(), barred)
        };
        tenant
            .provider(route)
            .or_else(unfit)
            .map(Arc::new)
            .map_err(Error::Unavailable)
    }

    /// Like `list` and `count`, it reads this node's copy. See [`be_current`](Self::be_current).
    pub fn get(&self, route: &str, name: &str) -> Option<Arc<Tenant>> {
        self.known.read().get(route)?.get(name).cloned()
    }

    /// By name.
    pub fn list(
        &self,
        route: &str,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Vec<(Arc<str>, Arc<Tenant>)> {
        let start = after
            .filter(|after| *after >= prefix)
            .map_or(Bound::Included(prefix), Bound::Excluded);
        let known = self.known.read();
        let tenants = known
            .get(route)
            .into_iter()
            .flat_map(|of_route| of_route.range::<str, _>((start, Bound::Unbounded)));
        let found = tenants
            .take_while(|(name, _)| name.starts_with(prefix))
            .take(limit);
        found
            .map(|(name, tenant)| (name.clone(), tenant.clone()))
            .collect()
    }

    /// Of one route, or of all.
    pub fn count(&self, route: Option<&str>) -> usize {
        let known = self.known.read();
        match route {
            Some(route) => known.get(route).map_or(0, BTreeMap::len),
            None => known.values().map(BTreeMap::len).sum(),
        }
    }

    fn is_current(&self) -> bool {
        self.current_at
            .lock()
            .is_some_and(|at| !self.journal.is_shared() || at.elapsed() < TRUSTED_FOR)
    }

    /// Afterwards the node has every change that is a second old.
    pub async fn be_current(&self) -> Result<()> {
        if self.is_current() {
            return Ok(());
        }
        let catch_up = async {
            let mut last_change = self.last_change.lock().await;
            while !self.is_current() {
                self.read_changes(&mut last_change).await?;
            }
            Ok(())
        };
        let done = tokio::time::timeout(CATCH_UP_TIMEOUT, Box::pin(catch_up)).await;
        done.map_err(|_| Error::Unavailable("the tenants cannot be read in time".into()))?
    }

    pub async fn catch_up(&self) -> Result<()> {
        self.read_changes(&mut *self.last_change.lock().await).await
    }

    async fn read_changes(&self, last_change: &mut Option<u64>) -> Result<()> {
        let asked_at = Instant::now();
        let changes = self.journal.tenant_changes(*last_change).await?;
        match changes.changed {
            Some(changed) => {
                for (key, tenant) in changed {
                    set(&mut self.known.write(), &key, tenant);
                }
            }
            None => {
                let all = self.read_all().await?;
                let outdated = std::mem::replace(&mut *self.known.write(), all);
                tokio::task::spawn_blocking(|| drop(outdated));
            }
        }
        *last_change = Some(changes.last);
        *self.current_at.lock() = Some(asked_at);
        Ok(())
    }

    async fn read_all(&self) -> Result<Known> {
        let (mut all, mut before) = (Known::new(), None);
        loop {
            let found = self
                .journal
                .documents(TENANTS, before.as_deref(), READ_AT_ONCE)
                .await?;
            let Some((last, _)) = found.last() else {
                return Ok(all);
            };
            before = Some(last.clone());
            for (key, tenant) in found {
                set(&mut all, &key, Some(tenant));
            }
        }
    }

    /// Stores what `change` makes of the tenant, or removes it for `None`. It is in force on this node
    /// on return, and goes on if the caller stops waiting. The inner error is that of `change`.
    pub async fn change<E: Send + 'static>(
        self: &Arc<Self>,
        route: &str,
        name: &str,
        change: impl Fn(Option<Tenant>) -> Result<Option<Tenant>, E> + Send + Sync + 'static,
    ) -> Result<Result<(), E>> {
        let (tenants, key) = (self.clone(), key_of(route, name));
        let work = async move {
            let written = tenants.write(&key, change).await;
            // A write that has failed may have been stored all the same.
            tenants.read_again(&key).await?;
            written
        };
        tokio::spawn(work).await?
    }

    async fn write<E>(
        &self,
        key: &str,
        change: impl Fn(Option<Tenant>) -> Result<Option<Tenant>, E>,
    ) -> Result<Result<(), E>> {
        loop {
            let (known, expect) = match self.journal.document(key).await {
                Ok(Some((known, stored))) => (Some(known), Expect::Exactly(stored)),
                Ok(None) => (None, Expect::Nothing),
                Err(Error::Damaged(_)) => (None, Expect::Anything),
                Err(error) => return Err(error),
            };
            let tenant = match change(known) {
                Ok(Some(tenant)) => tenant,
                Ok(None) => return self.journal.remove_document(key).await.map(Ok),
                Err(refusal) => return Ok(Err(refusal)),
            };
            if self
                .journal
                .put_document(key, &tenant, expect)
                .await?
                .is_some()
            {
                return Ok(Ok(()));
            }
        }
    }

    async fn read_again(&self, key: &str) -> Result<()> {
        let mut last_change = self.last_change.lock().await;
        let read = self.journal.document(key).await;
        match read {
            Ok(found) => set(
                &mut self.known.write(),
                key,
                found.map(|(tenant, _)| tenant),
            ),
            Err(error) => {
                *last_change = None;
                *self.current_at.lock() = None;
                return Err(error);
            }
        }
        Ok(())
    }

    /// False if the tenant has a secret already, is disabled or is gone.
    pub async fn adopt_key(self: &Arc<Self>, route: &str, name: &str, key: String) -> Result<bool> {
        let adopt = move |known: Option<Tenant>| match known {
            Some(tenant) if tenant.enabled && tenant.secrets_in_force().is_empty() => {
                Ok(Some(Tenant {
                    handshake_key: Some(key.clone()),
                    updated_at: Timestamp::now(),
                    ..tenant
                }))
            }
            _ => Err(()),
        };
        Ok(self.change(route, name, adopt).await?.is_ok())
    }
}
