//! Sidecar credentials that were issued to pods.

use super::sql::{Conditions, Row, params};
use super::transitions::live;
use super::writer::Priority;
use super::{Result, Store, Topic};
use crate::domain::audit::Event;
use crate::domain::session::Cause;
use crate::domain::sidecar::Enrolment;
use crate::domain::time::Time;

impl Store {
    pub async fn enrolments(&self) -> Result<Vec<Enrolment>> {
        self.enrolments_where(Conditions::default()).await
    }

    pub async fn enrolment_of_pod(&self, pod_uid: &str) -> Result<Option<Enrolment>> {
        Ok(self.enrolments_where(Conditions::default().and("pod_uid = ?", pod_uid)).await?.pop())
    }

    pub async fn enrolment_with(&self, fingerprint: &str) -> Result<Option<Enrolment>> {
        Ok(self.enrolments_where(Conditions::default().and("fingerprint = ?", fingerprint)).await?.pop())
    }

    async fn enrolments_where(&self, conditions: Conditions) -> Result<Vec<Enrolment>> {
        let enrolment = |row: &Row| {
            Ok(Enrolment {
                pod_uid: row.text("pod_uid")?,
                fingerprint: row.text("fingerprint")?,
                namespace: row.text("namespace")?,
                pod: row.text("pod")?,
                tenant: row.text("tenant")?,
                sidecar: row.text("sidecar")?,
            })
        };
        self.database
            .fetch(&format!("SELECT * FROM enrolments WHERE {}", conditions.sql()), conditions.params)
            .await?
            .iter()
            .map(enrolment)
            .collect()
    }

    /// Replaces the pod's earlier credential, if it had one.
    pub async fn enrol(&self, enrolment: Enrolment, event: Event) -> Result<()> {
        self.writer
            .write(Priority::Normal, move |tx| {
                Box::pin(async move {
                    let Enrolment { pod_uid, fingerprint, namespace, pod, tenant, sidecar } = enrolment;
                    if !tx.fetch("SELECT 1 FROM enrolments WHERE pod_uid = $1", params![pod_uid]).await?.is_empty() {
                        tx.announce(Topic::Enrolments);
                    }
                    let upsert = "INSERT INTO enrolments (pod_uid, fingerprint, namespace, pod, tenant, sidecar)
                                  VALUES ($1, $2, $3, $4, $5, $6)
                                  ON CONFLICT (pod_uid) DO UPDATE SET fingerprint = $2, tenant = $5, sidecar = $6";
                    tx.execute(upsert, params![pod_uid, fingerprint, namespace, pod, tenant, sidecar]).await?;
                    tx.record(event);
                    Ok(())
                })
            })
            .await
    }

    /// The pod's credential and its sessions end with it.
    pub async fn pod_gone(&self, enrolment: Enrolment, now: Time) -> Result<()> {
        self.writer
            .write(Priority::Urgent, move |tx| {
                Box::pin(async move {
                    tx.execute("DELETE FROM enrolments WHERE pod_uid = $1", params![enrolment.pod_uid]).await?;
                    let its = live().and("sidecar = ?", enrolment.sidecar);
                    tx.change(its, |session| session.finish(Cause::PodGone, now)).await.map(drop)
                })
            })
            .await
    }
}
