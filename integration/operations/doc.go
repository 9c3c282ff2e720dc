// Package operations tests what an operator does, on real processes: membership,
// backups, repairs, security, full disks, limits and monitoring.
package operations
