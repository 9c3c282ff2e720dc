// Light or dark: the system's choice, until the user makes one.

const storageKey = "tidelog-theme";

export function wireTheme(control) {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const isDark = () => (localStorage.getItem(storageKey) ?? (system.matches ? "dark" : "light")) === "dark";
  const apply = () => {
    document.documentElement.style.colorScheme = isDark() ? "dark" : "light";
    control.ariaPressed = String(isDark());
  };
  control.addEventListener("click", () => {
    localStorage.setItem(storageKey, isDark() ? "light" : "dark");
    apply();
  });
  system.addEventListener("change", apply);
  apply();
}
