module github.com/unskew/unskew/metrics/generate

go 1.25.0

require github.com/grafana/grafana-foundation-sdk/go v0.0.22
