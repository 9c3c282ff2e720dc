package web

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/tidelogdb/tidelog/fsm"
	"github.com/tidelogdb/tidelog/transport/auth"
	"github.com/tidelogdb/tidelog/transport/internal/command"
)

// policies go on every reply. They let a page run only the console's own files and
// talk only to this node, and leave it no way to turn a string into markup.
var policies = map[string]string{
	"Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
	"Cross-Origin-Resource-Policy": "same-origin",
	"X-Content-Type-Options":       "nosniff",
	"Referrer-Policy":              "same-origin",
	"Cache-Control":                "no-store",
}

func withPolicies(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range policies {
			w.Header().Set(name, value)
		}
		next.ServeHTTP(w, r)
	})
}

// A check returns why a request may not go on, or nil.
type check func(*http.Request) *fsm.Error

func (s *server) guard(next http.Handler, checks ...check) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for _, check := range checks {
			if refusal := check(r); refusal != nil {
				s.refuse(w, refusal)
				return
			}
		}
		next.ServeHTTP(w, r)
	})
}

// knownHost stops DNS rebinding, in which a site points its own name at this node
// and so becomes the same origin. No site can do that with an IP address.
func (s *server) knownHost(r *http.Request) *fsm.Error {
	host := (&url.URL{Host: r.Host}).Hostname()
	is := func(name string) bool {
		name = strings.TrimSuffix((&url.URL{Host: name}).Hostname(), ".")
		return strings.EqualFold(name, strings.TrimSuffix(host, "."))
	}
	if _, err := netip.ParseAddr(host); err == nil || is("localhost") || slices.ContainsFunc(s.Hosts, is) {
		return nil
	}
	return fsm.Refuse(fsm.NoPerm, "this node does not answer to the name %s; list it in --http-host", command.Quote([]byte(host)))
}

// knownHostOrToken lets a scraper use whatever name it has discovered. A site that
// rebinds its name has no token.
func (s *server) knownHostOrToken(r *http.Request) *fsm.Error {
	if s.Tokens != nil && s.caller(r).Grant().Right > auth.None {
		return nil
	}
	return s.knownHost(r)
}

// sameOrigin refuses what a browser sends for a page of another origin. Unlike
// http.CrossOriginProtection it covers reads, whose timing and cost are not for
// other sites either.
func sameOrigin(r *http.Request) *fsm.Error {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin", "none": // the browser's word holds even if a proxy has changed Host
		return nil
	case "":
		origin := r.Header.Get("Origin")
		if origin == "" || strings.EqualFold(origin, "https://"+r.Host) || r.TLS == nil && strings.EqualFold(origin, "http://"+r.Host) {
			return nil
		}
	}
	return fsm.Refuse(fsm.NoPerm, "requests from pages of another origin are refused")
}

func (s *server) caller(r *http.Request) command.Caller {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		token = ""
	}
	return command.Caller{Tokens: s.Tokens, Hash: auth.HashOf([]byte(strings.TrimSpace(token)))}
}

func (s *server) needing(right auth.Right) check {
	return func(r *http.Request) *fsm.Error {
		switch has := s.caller(r).Grant().Right; {
		case has >= right:
			return nil
		case has > auth.None:
			return fsm.Refuse(fsm.NoPerm, "this needs %s rights, and this token has %s rights", right, has)
		case r.Header.Get("Authorization") != "":
			return fsm.Refuse(fsm.WrongPass, "invalid token")
		}
		return fsm.Refuse(fsm.NoAuth, "a token is needed, in the header Authorization: Bearer TOKEN")
	}
}
