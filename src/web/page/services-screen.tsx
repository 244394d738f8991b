import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { ServiceSummary } from "./api-client.ts";
import { Button, Card, Heading, Row, Rows, Switch } from "./controls.tsx";
import { Initial } from "./icon.tsx";
import { ForgetButton, setRule } from "./own-rules.tsx";
import { capitalise, formatUntil, timeLeft } from "./phrases.ts";
import { findServiceBlock, setServiceBlock } from "./service-blocks.ts";
import { type Notice, useSession } from "./session.ts";

function BlockedService({ group, service: { id, name } }: { group: string; service: ServiceSummary }): VNode {
  const { config, rules, act } = useSession();
  const { schedules, temporary } = findServiceBlock(config, rules, group, id);
  const until = temporary?.action === "allow" ? temporary.until : undefined;
  const grantHour = async (): Promise<Notice> => ({
    text: `${group} has one more hour of ${name}.`,
    undo: await setRule(rules, { name: id, group, service: true }, "allow", timeLeft(until, 1)),
  });
  const when = schedules.length > 0 ? `Blocked during ${schedules.join(", ")}` : "Blocked";
  return (
    <Row
      title={name}
      icon={<Initial of={name} />}
      facts={until ? <b class="good">Allowed{formatUntil(until)}</b> : when}
    >
      {temporary && until && <ForgetButton rule={temporary} service title={name} label="End" />}
      <Button about={`of ${name}`} onPress={() => act(grantHour)}>
        One more hour
      </Button>
    </Row>
  );
}

export function BlockedServices({ group }: { group: string }): VNode {
  const { config, rules, services } = useSession();
  return (
    <Card title="Blocked services" action={<a href={`#/groups/${group}/services`}>Choose services</a>}>
      <Rows empty="YouTube, TikTok, Roblox and the like can be blocked with one switch each.">
        {services
          .filter(({ id }) => findServiceBlock(config, rules, group, id).isBlocked)
          .map((service) => (
            <BlockedService key={service.id} group={group} service={service} />
          ))}
      </Rows>
    </Card>
  );
}

export function ServicesScreen({ group }: { group: string }): VNode {
  const { config, rules, services, edit } = useSession();
  const [word, setWord] = useState("");
  const found = services.filter(({ id, name }) => `${id} ${name}`.toLowerCase().includes(word.trim().toLowerCase()));
  const categories = [...new Set(found.map(({ category }) => category))];
  return (
    <>
      <Heading title={`Block for ${group}`} back={`#/groups/${group}`} />
      <input
        type="search"
        aria-label="Search services"
        placeholder="Search services"
        onInput={(event) => setWord(event.currentTarget.value)}
      />
      {found.length === 0 && (
        <p class="hint">
          No service has that name. <a href="#/lists">AdGuard's services</a> has more.
        </p>
      )}
      {categories.map((category) => (
        <Card key={category} title={category === "ai" ? "AI" : capitalise(category.replaceAll("_", " "))}>
          <Rows>
            {found
              .filter((service) => service.category === category)
              .map(({ id, name }) => {
                const { isBlocked } = findServiceBlock(config, rules, group, id);
                return (
                  <Row
                    key={id}
                    title={name}
                    icon={<Initial of={name} />}
                    facts={isBlocked && <b class="bad">Blocked</b>}
                  >
                    <Switch
                      label={`Block ${name}`}
                      isOn={isBlocked}
                      onChange={(isOn) => edit((editor) => setServiceBlock(editor, group, id, isOn))}
                    />
                  </Row>
                );
              })}
          </Rows>
        </Card>
      ))}
    </>
  );
}
