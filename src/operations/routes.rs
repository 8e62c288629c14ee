//! Test events, and the keys that handshakes deliver.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    audit::Operator,
    error::{Error, Result},
    state::Operations,
};
use crate::{
    event::{EventId, Timestamp},
    ingress::{Gate, key_document},
    route::TENANT_PARAM,
};

impl Operations {
    /// Signs the provider's sample, or `body`, and takes it in as if the provider had sent it.
    pub async fn send_test(
        &self,
        operator: &Operator,
        route: &str,
        body: Option<String>,
        kind: Option<&str>,
        params: &BTreeMap<String, String>,
    ) -> Result<EventId> {
        let (gate, now) = (self.find_gate(route)?, Timestamp::now());
        if gate.route.has_tenants && !params.contains_key(TENANT_PARAM) {
            return Err(Error::Invalid("the route has tenants, so name one".into()));
        }
        let mut request = gate.route.sample(params, now).map_err(Error::Invalid)?;
        let provider = gate
            .provider(
                &self.journal,
                &self.tenants,
                request.captures.tenant.as_deref(),
            )
            .await?;
        if let Some(why) = provider.credentials.barred {
            return Err(Error::Conflict(why.into()));
        }
        request.origin = "http://localhost".into();
        request.body = body.map_or(request.body, Into::into);
        if let Some(kind) = kind {
            provider
                .set_type(&mut request, kind)
                .map_err(Error::Invalid)?;
        }
        let url = gate.route.base_url(&request);
        let request = self
            .compute(move || provider.sign(&mut request, &url, now).map(|()| request))
            .await?
            .map_err(Error::Conflict)?;
        self.audit(operator, "test", route, None).await?;
        let id = self
            .ingress
            .inject(&gate, request)
            .await
            .map_err(|why| Error::Conflict(format!("the test event was refused: {why}")))?;
        Ok(id)
    }

    pub async fn handshake_key(
        &self,
        operator: &Operator,
        route: &str,
        tenant: Option<&str>,
    ) -> Result<String> {
        let gate = self.find_gate_for(route, tenant)?;
        let key = match tenant {
            Some(name) => self.find_tenant(route, name).await?.1.handshake_key.clone(),
            None => self
                .journal
                .document(&key_document(&gate.route.name))
                .await?
                .map(|(key, _)| key),
        };
        let key = key.ok_or_else(|| {
            Error::NotFound("no handshake has delivered a key to this route".into())
        })?;
        self.audit(operator, "show_key", target(route, tenant), None)
            .await?;
        Ok(key)
    }

    pub async fn forget_handshake_key(
        &self,
        operator: &Operator,
        route: &str,
        tenant: Option<&str>,
    ) -> Result<()> {
        let gate = self.find_gate_for(route, tenant)?;
        if let Some(name) = tenant {
            self.find_tenant(route, name).await?;
        }
        self.audit(operator, "forget_key", target(route, tenant), None)
            .await?;
        if let Some(name) = tenant {
            return self.forget_tenants_key(route, name).await;
        }
        self.journal.remove_document(&key_document(route)).await?;
        gate.forget_adopted_key();
        Ok(())
    }

    fn find_gate_for(&self, route: &str, tenant: Option<&str>) -> Result<Arc<Gate>> {
        let gate = self.find_gate(route)?;
        match gate.route.has_tenants && tenant.is_none() {
            true => Err(Error::Invalid("the route has tenants, so name one".into())),
            false => Ok(gate),
        }
    }

    fn find_gate(&self, route: &str) -> Result<Arc<Gate>> {
        self.ingress
            .gate(route)
            .ok_or_else(|| Error::NotFound("the config has no such route".into()))
    }
}

fn target(route: &str, tenant: Option<&str>) -> String {
    tenant.map_or_else(|| route.to_owned(), |tenant| format!("{route}/{tenant}"))
}
