package metrics_test

import (
	"database/sql"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/unskew/unskew/metrics"
)

func ExampleNewCollector() {
	db, err := sql.Open("unskew", "postgres://localhost/shop")
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	registry := prometheus.NewRegistry() // or use prometheus.MustRegister
	registry.MustRegister(metrics.NewCollector(db))

	families, err := registry.Gather()
	fmt.Println(families[0].GetName(), err)
	// Output: unskew_certifier_footprints <nil>
}

func ExampleNewCollector_severalHandles() {
	registry := prometheus.NewRegistry()
	for _, name := range []string{"shop", "billing"} {
		db, err := sql.Open("unskew", "postgres://localhost/"+name)
		if err != nil {
			log.Fatal(err)
		}
		defer db.Close()
		labelled := prometheus.WrapRegistererWith(prometheus.Labels{"database": name}, registry)
		fmt.Println(name, labelled.Register(metrics.NewCollector(db)))
	}
	// Output:
	// shop <nil>
	// billing <nil>
}

func ExampleNewHandler() {
	db, err := sql.Open("unskew", "postgres://localhost/shop")
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	mux := http.NewServeMux()
	mux.Handle("/debug/unskew", metrics.NewHandler(db))

	response := httptest.NewRecorder()
	mux.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/debug/unskew", nil))
	fmt.Println(response.Code, response.Header().Get("Content-Type"))
	// Output: 200 text/html; charset=utf-8
}
