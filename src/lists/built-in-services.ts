// Each domain is in nextdns/services or v2fly/domain-list-community (both under the MIT licence), which docs/services.md
// credits. Left out are those that other services need, such as ggpht.com, fbcdn.net and live-video.net.

export const CATEGORIES = ["video", "music", "social", "chat", "games", "ai"] as const;

/** By id, the name and the domains. Each covers all below it, unless `=` stands before it. */
export const BUILT_IN_SERVICES: Record<(typeof CATEGORIES)[number], Record<string, [name: string, domains: string]>> = {
  video: {
    youtube: [
      "YouTube",
      `youtube.com youtu.be yt.be youtube-nocookie.com youtubekids.com youtubeeducation.com googlevideo.com ytimg.com
       youtubei.googleapis.com youtube.googleapis.com youtubeembeddedplayer.googleapis.com yt3.ggpht.com
       yt3.googleusercontent.com`,
    ],
    tiktok: [
      "TikTok",
      `tiktok.com tiktokv.com tiktokv.eu tiktokv.us tiktokw.eu tiktokw.us tiktokcdn.com tiktokcdn-eu.com tiktokcdn-us.com
       tiktokeu-cdn.com tiktokrow-cdn.com tiktok-row.net tiktokd.org tik-tokapi.com ttlivecdn.com ttwstatic.com
       ttcdn-us.com ttoverseaus.net muscdn.com musical.ly p16-tiktokcdn-com.akamaized.net`,
    ],
    netflix: ["Netflix", "netflix.com netflix.net nflxext.com nflximg.com nflximg.net nflxso.net nflxvideo.net"],
    disneyplus: ["Disney+", "disneyplus.com disney-plus.net dssott.com search-api-disney.bamgrid.com"],
    primevideo: ["Prime Video", "primevideo.com amazonvideo.com aiv-cdn.net"],
    hbomax: ["HBO Max", "hbomax.com max.com hbomaxcdn.com discomax.com"],
    hulu: ["Hulu", "hulu.com huluim.com hulustream.com"],
    crunchyroll: ["Crunchyroll", "crunchyroll.com vrv.co"],
    twitch: ["Twitch", "twitch.tv ext-twitch.tv jtvnw.net ttvnw.net twitchcdn.net twitchsvc.net"],
    kick: ["Kick", "kick.com"],
    vimeo: ["Vimeo", "vimeo.com vimeocdn.com"],
    dailymotion: ["Dailymotion", "dailymotion.com dmcdn.net dm-event.net"],
  },
  music: {
    spotify: [
      "Spotify",
      `spotify.com spotify.link spoti.fi scdn.co pscdn.co spotifycdn.com spotifycdn.net audio-ak-spotify-com.akamaized.net
       audio4-ak-spotify-com.akamaized.net heads-ak-spotify-com.akamaized.net heads4-ak-spotify-com.akamaized.net`,
    ],
    soundcloud: ["SoundCloud", "soundcloud.com soundcloud.cloud sndcdn.com"],
    deezer: ["Deezer", "deezer.com dzcdn.net"],
  },
  social: {
    instagram: ["Instagram", "instagram.com cdninstagram.com ig.me igcdn.com"],
    facebook: [
      "Facebook",
      `=facebook.com www.facebook.com m.facebook.com b-www.facebook.com api.facebook.com lookaside.facebook.com fb.com
       fb.me fb.watch fb.gg`,
    ],
    threads: ["Threads", "threads.com threads.net"],
    snapchat: [
      "Snapchat",
      `snapchat.com snap.com snapkit.co snap-dev.net sc-cdn.net sc-gw.com sc-jpl.com sc-prod.net sc-static.net
       feelinsonice.appspot.com feelinsonice-hrd.appspot.com`,
    ],
    twitter: ["X (Twitter)", "x.com twitter.com t.co twimg.com twttr.com pscp.tv"],
    bluesky: ["Bluesky", "bsky.app bsky.network bsky.social"],
    reddit: ["Reddit", "reddit.com redd.it redditmedia.com redditstatic.com"],
    pinterest: [
      "Pinterest",
      `pinterest.com pin.it pinimg.com pinterest.ca pinterest.co.uk pinterest.com.au pinterest.com.mx pinterest.de
       pinterest.es pinterest.fr pinterest.it pinterest.jp`,
    ],
    tumblr: ["Tumblr", "tumblr.com"],
    bereal: ["BeReal", "bereal.com bere.al"],
    linkedin: ["LinkedIn", "linkedin.com licdn.com lnkd.in"],
    imgur: ["Imgur", "imgur.com imgur.io"],
    "9gag": ["9GAG", "9gag.com 9cache.com"],
    "4chan": ["4chan", "4chan.org 4channel.org 4cdn.org"],
    tinder: ["Tinder", "tinder.com gotinder.com tindersparks.com"],
    vk: [
      "VK",
      "vk.com vk.ru vk.cc vk.me vkontakte.ru userapi.com vk-cdn.net vkuser.net vkuseraudio.net vkuservideo.net",
    ],
  },
  chat: {
    whatsapp: ["WhatsApp", "whatsapp.com whatsapp.net wa.me"],
    messenger: ["Messenger", "messenger.com m.me edge-chat.facebook.com chat-e2ee-mini.facebook.com"],
    discord: [
      "Discord",
      `discord.com discord.gg discord.gift discord.media discordapp.com discordapp.net discordcdn.com discordsays.com
       discord-attachments-uploads-prd.storage.googleapis.com`,
    ],
    telegram: ["Telegram", "telegram.org telegram.me t.me telesco.pe cdn-telegram.org telegram-cdn.org tdesktop.com"],
    signal: ["Signal", "signal.org signal.me signal.group whispersystems.org"],
    viber: ["Viber", "viber.com viber.me vbcdn.com vbcdn.net"],
    line: ["LINE", "line.me lin.ee line-apps.com line-cdn.net line-scdn.net line.naver.jp"],
  },
  games: {
    roblox: ["Roblox", "roblox.com rbx.com rbxcdn.com rbxinfra.net rbxtrk.com robloxlabs.com"],
    minecraft: ["Minecraft", "minecraft.net minecraftservices.com minecraft-services.net mojang.com"],
    fortnite: [
      "Fortnite and Epic Games",
      "fortnite.com epicgames.com epicgamescdn.com egdownload.fastly-edge.com fortnite-vod.akamaized.net",
    ],
    steam: [
      "Steam",
      `steampowered.com steamcommunity.com steamcontent.com steamgames.com steamserver.net steamstatic.com
       steamusercontent.com steam-chat.com s.team steamcdn-a.akamaihd.net steamcommunity-a.akamaihd.net
       steamstore-a.akamaihd.net steamusercontent-a.akamaihd.net`,
    ],
    xbox: ["Xbox", "xbox.com xboxlive.com xboxservices.com gamepass.com"],
    playstation: ["PlayStation", "playstation.com playstation.net sonyentertainmentnetwork.com"],
    nintendo: ["Nintendo", "nintendo.com nintendo.net"],
    riot: [
      "League of Legends and Valorant",
      "riotgames.com riotcdn.net rgpub.io pvp.net leagueoflegends.com playvalorant.com",
    ],
    blizzard: [
      "Battle.net",
      "battle.net blizzard.com worldofwarcraft.com playoverwatch.com playhearthstone.com blzddist1-a.akamaihd.net",
    ],
    ea: ["Electronic Arts", "ea.com eamobile.com easports.com"],
    ubisoft: ["Ubisoft", "ubi.com ubisoft.com ubisoftconnect.com uplay.com"],
    rockstar: ["Rockstar Games", "rockstargames.com gamedownloads-rockstargames-com.akamaized.net"],
    supercell: [
      "Brawl Stars and Clash",
      `supercell.com supercell.net supercellid.com brawlstars.com brawlstarsgame.com clashofclans.com clashroyale.com
       clashroyaleapp.com haydaygame.com`,
    ],
    hoyoverse: ["Genshin Impact and HoYoverse", "hoyoverse.com hoyolab.com genshinimpact.com honkaistarrail.com"],
  },
  ai: {
    chatgpt: [
      "ChatGPT",
      "chatgpt.com chat.com openai.com oaistatic.com oaiusercontent.com sora.com chatgpt.livekit.cloud",
    ],
    claude: ["Claude", "claude.ai claude.com anthropic.com claudeusercontent.com"],
    gemini: [
      "Gemini",
      `gemini.google.com gemini.google gemini.gstatic.com bard.google.com aistudio.google.com
       robinfrontend-pa.googleapis.com`,
    ],
    copilot: ["Microsoft Copilot", "copilot.com copilot.microsoft.com copilot.cloud.microsoft"],
    grok: ["Grok", "grok.com x.ai"],
    metaai: ["Meta AI", "meta.ai"],
    perplexity: ["Perplexity", "perplexity.ai perplexity.com pplx.ai"],
    deepseek: ["DeepSeek", "deepseek.com"],
    poe: ["Poe", "poe.com poecdn.net"],
  },
};
