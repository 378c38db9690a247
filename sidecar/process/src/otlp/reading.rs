//! The Prometheus registry in OTLP's terms. There is one set of metrics, so the two can never differ,
//! and a collector that writes to Prometheus arrives at the names of `/metrics`.

use std::sync::Arc;
use std::time::SystemTime;

use opentelemetry::KeyValue;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::common::v1 as common;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::number_data_point::Value;
use opentelemetry_proto::tonic::metrics::v1::{self as otlp, AggregationTemporality};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::transform::common::tonic::{Attributes, ResourceAttributesWithSchema};
use prometheus_client::encoding::prometheus_protobuf::{encode, prometheus_data_model as prometheus};
use prometheus_client::registry::Registry;

#[derive(Debug)]
pub(super) struct Reader {
    registry: Arc<Registry>,
    resource: Resource,
    started: u64,
}

impl Reader {
    pub fn new(registry: Arc<Registry>, resource: &opentelemetry_sdk::Resource) -> Self {
        let attributes = ResourceAttributesWithSchema::from(resource).attributes.0;
        Self { registry, resource: Resource { attributes, ..Resource::default() }, started: unix_nanos() }
    }

    pub fn read(&self) -> ExportMetricsServiceRequest {
        let (families, now) = (encode(&self.registry).unwrap_or_default(), unix_nanos());
        let families = families.into_iter().filter(|family| !family.metric.is_empty());
        let scope = otlp::ScopeMetrics {
            scope: Some(common::InstrumentationScope { name: "covey".into(), ..Default::default() }),
            metrics: families.map(|family| self.metric(family, now)).collect(),
            ..Default::default()
        };
        ExportMetricsServiceRequest {
            resource_metrics: vec![otlp::ResourceMetrics {
                resource: Some(self.resource.clone()),
                scope_metrics: vec![scope],
                ..Default::default()
            }],
        }
    }

    fn metric(&self, family: prometheus::MetricFamily, now: u64) -> otlp::Metric {
        let aggregation_temporality = AggregationTemporality::Cumulative.into();
        let numbers = || family.metric.iter().filter_map(|series| self.number(series, now)).collect();
        let data = match family.r#type() {
            prometheus::MetricType::Counter => {
                Data::Sum(otlp::Sum { data_points: numbers(), aggregation_temporality, is_monotonic: true })
            }
            prometheus::MetricType::Histogram => Data::Histogram(otlp::Histogram {
                data_points: family.metric.iter().filter_map(|series| self.histogram(series, now)).collect(),
                aggregation_temporality,
            }),
            _ => Data::Gauge(otlp::Gauge { data_points: numbers() }),
        };
        let name = family.name.strip_suffix("_total").unwrap_or(&family.name);
        let unit = match name.rsplit('_').next() {
            Some("seconds") => "s",
            Some("bytes") => "By",
            _ => "",
        };
        otlp::Metric {
            name: name.into(),
            description: family.help,
            unit: unit.into(),
            data: Some(data),
            ..Default::default()
        }
    }

    fn number(&self, series: &prometheus::Metric, now: u64) -> Option<otlp::NumberDataPoint> {
        let counted = series.counter.as_ref().map(|counter| counter.value);
        Some(otlp::NumberDataPoint {
            attributes: attributes(series),
            start_time_unix_nano: self.started,
            time_unix_nano: now,
            value: Some(Value::AsDouble(counted.or(series.gauge.map(|gauge| gauge.value))?)),
            ..Default::default()
        })
    }

    /// Prometheus counts each bucket with those below it and names the last bound. OTLP does neither.
    fn histogram(&self, series: &prometheus::Metric, now: u64) -> Option<otlp::HistogramDataPoint> {
        let histogram = series.histogram.as_ref()?;
        let (_, bounded) = histogram.bucket.split_last()?;
        let own = |below: &mut u64, bucket: &prometheus::Bucket| {
            Some(bucket.cumulative_count - std::mem::replace(below, bucket.cumulative_count))
        };
        Some(otlp::HistogramDataPoint {
            attributes: attributes(series),
            start_time_unix_nano: self.started,
            time_unix_nano: now,
            count: histogram.sample_count,
            sum: Some(histogram.sample_sum),
            bucket_counts: histogram.bucket.iter().scan(0, own).collect(),
            explicit_bounds: bounded.iter().map(|bucket| bucket.upper_bound).collect(),
            ..Default::default()
        })
    }
}

fn attributes(series: &prometheus::Metric) -> Vec<common::KeyValue> {
    Attributes::from(series.label.iter().map(|label| KeyValue::new(label.name.clone(), label.value.clone())))
        .0
}

fn unix_nanos() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
}

#[cfg(test)]
mod tests {
    use prometheus_client::metrics::histogram::Histogram;

    use super::*;

    #[test]
    fn a_histogram_counts_each_observation_in_one_bucket() {
        let (mut registry, histogram) = (Registry::default(), Histogram::new([1.0, 2.0]));
        [0.5, 1.5, 1.5, 9.0].into_iter().for_each(|seconds| histogram.observe(seconds));
        registry.register("wait_seconds", "", histogram);
        let reading =
            Reader::new(registry.into(), &opentelemetry_sdk::Resource::builder_empty().build()).read();
        let metric = &reading.resource_metrics[0].scope_metrics[0].metrics[0];
        let Some(Data::Histogram(histogram)) = &metric.data else { panic!("{metric:?}") };
        let point = &histogram.data_points[0];
        assert_eq!((&point.explicit_bounds[..], &point.bucket_counts[..]), (&[1.0, 2.0][..], &[1, 2, 1][..]));
        assert_eq!((point.count, point.sum, metric.unit.as_str()), (4, Some(12.5), "s"));
    }
}
