// Names come from the network, so text reaches the document only as text nodes.
import "uplot/dist/uPlot.min.css";
import "./page.css";
import { render, type VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { api } from "./api-client.ts";
import { Button } from "./controls.tsx";
import { DevicesScreen } from "./devices-screen.tsx";
import { GroupScreen } from "./group-screen.tsx";
import { GroupsScreen } from "./groups-screen.tsx";
import { HomeScreen } from "./home-screen.tsx";
import { Icon, type IconName } from "./icon.tsx";
import { ListsScreen } from "./lists-screen.tsx";
import { LogScreen } from "./log-screen.tsx";
import { NoticeBar } from "./notice-bar.tsx";
import { capitalise } from "./phrases.ts";
import { ServicesScreen } from "./services-screen.tsx";
import { SessionContext, useConnection } from "./session.ts";
import { SignIn } from "./sign-in.tsx";
import { StateBadge } from "./state-banner.tsx";

const TABS: [path: string, title: string, icon: IconName][] = [
  ["", "Home", "home"],
  ["devices", "Devices", "device"],
  ["groups", "Groups", "group"],
  ["lists", "Lists", "list"],
  ["log", "Log", "log"],
];

/** What follows "#/". */
function useLocation(): URL {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener("hashchange", () => setHash(location.hash)), []);
  useEffect(() => {
    scrollTo(0, 0);
    document.querySelector("h1")?.focus({ preventScroll: true });
  }, [hash]);
  return new URL(`page:/${hash.replace(/^#\/*/, "")}`);
}

function Screen({ url }: { url: URL }): VNode {
  const [, tab, group, part] = url.pathname.split("/");
  if (tab === "groups" && group) return part ? <ServicesScreen group={group} /> : <GroupScreen name={group} />;
  if (tab === "groups") return <GroupsScreen />;
  if (tab === "devices") return <DevicesScreen />;
  if (tab === "lists") return <ListsScreen />;
  return tab === "log" ? <LogScreen preset={url.searchParams} /> : <HomeScreen />;
}

function Page(): VNode | null {
  const { session, failure, notice, refresh } = useConnection();
  const url = useLocation();
  const [, tab, , part] = url.pathname.split("/");
  if (!session) return failure ? <SignIn failure={failure} onSignedIn={refresh} /> : null;
  const problem = failure
    ? `${failure.message} What you see may be out of date.`
    : capitalise(session.configError ?? "");
  return (
    <SessionContext.Provider value={session}>
      <header>
        <span class="brand">
          <img src="/icon.svg" alt="" /> blockdomains
        </span>
        <StateBadge />
        <nav>
          {TABS.map(([path, title, icon]) => (
            <a key={path} href={`#/${path}`} aria-current={path === tab ? "page" : undefined}>
              <Icon name={icon} />
              {title}
            </a>
          ))}
        </nav>
        <Button kind="quiet" onPress={() => api.signOut().then(refresh)}>
          Sign out
        </Button>
      </header>
      <main class={part ?? tab}>
        {problem && (
          <p class="problem" role="alert">
            {problem}
          </p>
        )}
        <Screen key={url.href} url={url} />
        <NoticeBar notice={notice} />
      </main>
    </SessionContext.Provider>
  );
}

render(<Page />, document.body);
