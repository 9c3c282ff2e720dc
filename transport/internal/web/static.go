package web

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"net/http"
	"path"
	"time"
)

//go:embed console openapi.json
var embedded embed.FS

// contentTypes does not rely on the system's table, since browsers refuse a module
// of the wrong type.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
	".json": jsonType,
}

// staticFiles returns the console and the API's description, by pattern.
func staticFiles() map[string]http.Handler {
	files := map[string]http.Handler{"GET /{$}": staticFile("console/index.html"), "GET /v1/openapi.json": staticFile("openapi.json")}
	for _, entry := range must(embedded.ReadDir("console")) {
		if name := "console/" + entry.Name(); path.Ext(name) != ".html" {
			files["GET /"+name] = staticFile(name)
		}
	}
	return files
}

func staticFile(name string) http.Handler {
	content := must(embedded.ReadFile(name))
	tag := fmt.Sprintf(`"%.12x"`, sha256.Sum256(content))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", contentTypes[path.Ext(name)])
		w.Header().Set("Cache-Control", "no-cache") // so that an upgrade shows at once
		w.Header().Set("ETag", tag)
		http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
	})
}

// must is for reading what is compiled in, which cannot fail.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
