// Package monitoring tests the metrics, the dashboard and the alert rules with a
// real Prometheus, and the live page in headless Chromium.
package monitoring
